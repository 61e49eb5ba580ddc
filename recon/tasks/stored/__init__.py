"""Unfinished work: a task's checkpoint, and the defaults that earlier releases began it with."""
