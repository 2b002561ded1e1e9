from hil_receiver.pipeline.info import RunInfo as RunInfo
