"""Small linear algebra, schedules over time, and tuned kernels."""
