"""What touches the world: TCP links, HTTP, stored state and the commands."""
