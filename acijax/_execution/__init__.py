"""How the work is run: the plan, and the padding, chunks, schedules and compiler that it names."""
