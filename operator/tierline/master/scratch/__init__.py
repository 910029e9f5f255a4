"""The index of `s3://scratch`, and what is learned of jobs from their disk use."""
