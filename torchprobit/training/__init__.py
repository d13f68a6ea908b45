"""The EM loop, its starting values, schedules and callbacks."""
