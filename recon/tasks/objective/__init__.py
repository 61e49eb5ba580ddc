"""What a task minimises: the ``Model`` of some images, and its data terms, bounds and weights."""
