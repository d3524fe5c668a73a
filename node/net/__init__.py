"""Sockets: links to neighbours, listeners, TLS and HTTP plumbing."""
