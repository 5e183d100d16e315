"""One function, mapped over many inputs."""
