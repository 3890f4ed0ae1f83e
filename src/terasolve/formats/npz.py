"""SciPy's sparse ``.npz``. It is one zipped stream, so it is read whole."""

import zipfile
import zlib

import scipy.sparse

from terasolve.arrays import Sparse
from terasolve.errors import TerasolveError
from terasolve.store.location import Location

MAGIC = b"PK\x03\x04"


def read_npz(location: Location) -> Sparse:
    with location.open() as file:
        try:
            return scipy.sparse.load_npz(file)
        except (ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error) as error:
            raise TerasolveError(
                f"{location} is not a whole sparse matrix from scipy.sparse.save_npz ({error})."
            ) from error
