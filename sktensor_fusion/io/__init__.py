"""Tables, tensor files and saved estimators."""

from sktensor_fusion.io._archive import load, save
from sktensor_fusion.io._pickles import _restored as _restored
from sktensor_fusion.io._read import read_tensor
from sktensor_fusion.io._tables._frames import from_dataframe, to_dataframe
from sktensor_fusion.io._tables._read_table import read_table
from sktensor_fusion.io._write import write_tensor

__all__ = ["from_dataframe", "load", "read_table", "read_tensor", "save", "to_dataframe", "write_tensor"]
