"""One way in for every file: a format's reader yields cells, which are cleaned and then typed by their role."""

from torchprobit.data.reading.files import TableFile, read_table

__all__ = ["TableFile", "read_table"]
