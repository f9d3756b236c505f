"""What runs inside a hospital: reading local data, approval, the release gate and the audit log."""
