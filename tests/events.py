"""Reading a run's TensorBoard events."""

from pathlib import Path

from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata


def hyperparameters(folder):
    contents = EventAccumulator(str(next(Path(folder).rglob("events.*")).parent)).Reload().PluginTagToContent("hparams")
    return metadata.parse_session_start_info_plugin_data(contents[metadata.SESSION_START_INFO_TAG]).hparams
