"""Running a job of any engine: its progress, its checkpoint, and when it has drawn enough."""
