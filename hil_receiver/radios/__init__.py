"""The Radio protocol, its back ends, and the benches that they are wired into."""
