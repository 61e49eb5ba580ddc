"""One call of a task: measure, solve each stage, and gather the result."""
