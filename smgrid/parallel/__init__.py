"""Running tasks, and starting local, job-queue and Kubernetes clusters."""
