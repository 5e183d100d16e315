"""The Kalman filter and smoother without their covariances."""
