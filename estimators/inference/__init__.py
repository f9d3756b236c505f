"""What follows from estimates and their covariance: intervals, tests, averages and rankings."""
