from hil_receiver.pipeline.outcome import *  # noqa: F403
