"""The estimation service: wire format, server and client."""
