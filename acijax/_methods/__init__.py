"""The methods: each takes a state-space problem to a posterior, and to a likelihood."""
