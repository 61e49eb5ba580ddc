# The task and the engine choose everything.
{}
