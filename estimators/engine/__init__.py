"""From row terms to means and their covariance, by the sandwich or by resampling."""
