"""One call of a task, in its four steps: measure, pose, solve and report. Start at ``call.py``."""
