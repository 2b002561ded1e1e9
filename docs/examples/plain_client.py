"""A client written from docs/protocol.md, without hil-receiver. Its argument is the endpoint."""

import json
import struct
import sys

import numpy as np
import zmq

N, BLOCKS, SIGMA = 16, 4, 0.5
n = np.arange(N)
block = np.exp(-1j * np.pi * n * n / N)[(n[:, None] - n) % N] / np.sqrt(N)
pilots = np.hstack([block * np.exp(1j * np.pi * b / (2 * BLOCKS)) for b in range(BLOCKS)])

channel = np.outer(np.exp(0.7j * n), np.exp(-1.9j * n))  # stands in for a capture
noise = np.random.default_rng(0).normal(0, SIGMA, (N, N * BLOCKS, 2))
received = channel @ pilots
positive = np.stack([received.real, received.imag], axis=-1) + noise >= 0

training = {"kind": "zc", "num_tx": N, "num_pilots": N * BLOCKS}
request = {"op": "estimate", "num_rx": N, "training": training, "noise_std": SIGMA}
header, signs = json.dumps(request).encode(), np.packbits(positive, bitorder="little").tobytes()
with zmq.Context() as context, context.socket(zmq.REQ) as socket:
    socket.rcvtimeo, socket.linger = 120_000, 0
    socket.connect(sys.argv[1])
    socket.send(b"HIL\x01" + struct.pack("<II", 1, len(header)) + header + signs)
    message = socket.recv()

end = 12 + struct.unpack_from("<I", message, 8)[0]
reply = json.loads(message[12:end])
if reply["status"] != "ok":
    sys.exit(reply["error"])
estimate = np.frombuffer(message[end:], "<c16").reshape(reply["shape"])
match = abs(np.vdot(estimate, channel)) / np.linalg.norm(estimate) / np.linalg.norm(channel)
print(f"NMSE {10 * np.log10(1 - match**2):.1f} dB")
