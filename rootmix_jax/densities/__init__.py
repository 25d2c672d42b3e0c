"""The pytrees that users hold."""
