"""The public functions. Each checks its arguments, and hands the driver a `Task`."""
