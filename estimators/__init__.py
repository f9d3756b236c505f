"""The statistics, as pure numpy: no files, no network, no printing."""
