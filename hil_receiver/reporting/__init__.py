"""What a run shows: the terminal, report.html, the live page and the PUB socket."""
