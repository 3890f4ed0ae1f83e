"""Models in the files that viewers open."""

import csv
import functools
import importlib
import io
import re
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import zarr
from numpy.typing import ArrayLike

from terasolve.arrays import Array
from terasolve.errors import TerasolveError
from terasolve.formats import georeference
from terasolve.formats.placed import real_parts
from terasolve.formats.ubc_output import UBC_ENDINGS, check_ubc, ubc_mesh, ubc_model
from terasolve.formats.vtk_output import legacy_vtk, vtr, vtu
from terasolve.spaces.given import as_space, grid_for
from terasolve.spaces.grid import Grid, GridLike
from terasolve.spaces.labelled import column_values
from terasolve.spaces.mesh import Mesh
from terasolve.spaces.space import Space
from terasolve.store.location import Location, PathLike, StorageOptions

_MARK = "written_by"


def write_model(
    path: PathLike,
    model: ArrayLike,
    grid: GridLike | None = None,
    *,
    name: str = "model",
    crs: Any = None,
    overwrite: bool = False,
    storage_options: StorageOptions = None,
) -> None:
    """Write a model in the format that the path's ending names.

    ``.npy`` holds the vector of columns as it is, and ``.vtu``, for ParaView, a cell for each. The
    others hold every cell, with inactive ones missing: ``.csv``; ``.nc`` and ``.zarr``, which need
    xarray; ``.vtr`` or ``.vtk``, which need a regular grid; and ``.mod``, ``.den`` or ``.sus`` for
    UBC's programs, which need a regular grid or an octree, written beside it as ``.msh``.

    Parameters
    ----------
    path : path or URL
    model : array of shape (n,)
    grid : Grid, Mesh or shape, optional
    name : str
        Of the quantity. A complex model becomes two, ending in ``_real`` and ``_imag``. In a
        CSV file, a name that a spreadsheet would run as a formula gets an apostrophe before it.
    crs : str, int or pyproj.CRS, optional
        The map, in metres, that the cells are on. It is written into the file, or beside a CSV or
        UBC file as ``.prj``. A ``.npy`` file has no coordinates, and so no map.
    overwrite : bool
        Replace a file that exists.
    storage_options : dict, optional

    Examples
    --------
    >>> write_model("model.csv", [1.5, 2.5], ts.Grid((3,), active=np.array([1, 0, 1])))
    >>> print(open("model.csv").read())
    axis_0,model
    0.0,1.5
    1.0,
    2.0,2.5
    <BLANKLINE>
    """
    values = np.asarray(model if grid is None else column_values("model", model, as_space(grid)))
    model_writer(Location.of(path, storage_options), grid_for(grid, values.size), overwrite, crs)(
        values, name
    )


def model_writer(
    target: Location, grid: Space, overwrite: bool, crs: Any = None
) -> Callable[[Array, str], None]:
    """A function that writes a model. All that could stop it is checked now, before any work."""
    stem, _, ending = target.url.rpartition(".")
    ending, crs = ending.lower(), georeference.map_of(crs, grid)
    if ending == "zarr":
        return _zarr_writer(target, grid, overwrite, crs)
    content = model_encoder(ending, grid, crs)
    if (target.is_file() and not overwrite) or (not target.is_file() and target.children()):
        raise TerasolveError(
            f"{target} exists. Choose another name, or use overwrite (--overwrite)."
        )
    beside = []
    for kind, text in companions([ending], grid, crs).items():
        file = Location(f"{stem}.{kind}", target.options)
        if not overwrite and file.read() not in (None, text):
            what = "mesh" if kind == "msh" else "map"
            raise TerasolveError(
                f"{file} exists and is another {what}. Choose another name for the model."
            )
        beside.append((file, text))

    def write(model: Array, name: str) -> None:
        target.write(content(model, grid, name))
        for file, text in beside:
            file.write(text)

    return write


def companions(endings: Collection[str], grid: Space, crs: Any) -> dict[str, bytes]:
    """By their endings, the files that go beside models with these ``endings``."""
    files = {"msh": ubc_mesh(grid)} if set(UBC_ENDINGS) & set(endings) else {}
    if crs is not None and georeference.WITH_PRJ & set(endings):
        files["prj"] = georeference.prj(crs)
    return files


def model_encoder(ending: str, grid: Space, crs: Any = None) -> Callable[[Array, Any, str], bytes]:
    """The function that makes a file with this ending, if the grid allows it."""
    content = _ENCODERS.get(ending.lower())
    if content is None:
        raise TerasolveError(f"A model's file must end in one of: {', '.join(_ENCODERS)}, zarr.")
    if content in (vtr, legacy_vtk) and not isinstance(grid, Grid):
        raise TerasolveError(f"A .{ending} file needs a regular grid, not {grid}. Write .vtu.")
    if content in (vtr, vtu, legacy_vtk) and len(grid.shape) > 3:
        raise TerasolveError(f"VTK takes up to three axes, but the grid has {len(grid.shape)}.")
    if content is ubc_model:
        check_ubc(grid)
    if content is _netcdf:
        _xarray()
    if crs is not None and content in (vtr, vtu, legacy_vtk):
        return lambda *given: georeference.with_field_data(content(*given), crs)
    return functools.partial(content, crs=crs) if content in (_csv, _netcdf) else content


def to_xarray(model: ArrayLike, grid: Space, name: str = "model") -> Any:
    """A ``DataArray`` on the cell centres, with NaN in inactive cells."""
    if isinstance(grid, Mesh):
        places = {
            axis: ("cell", along, {"units": "m"}) for axis, along in grid._coordinates.items()
        }
        return _xarray().DataArray(grid.to_cells(model), places, ("cell",), name)
    assert isinstance(grid, Grid)
    units = {"units": "m"} if grid.edges else {}
    coordinates = {
        axis: (axis, centres, units) for axis, centres in zip(grid.names, grid.centers, strict=True)
    }
    return _xarray().DataArray(grid.to_cells(model), coordinates, grid.names, name)


def _xarray() -> Any:
    try:
        return importlib.import_module("xarray")
    except ImportError:
        raise TerasolveError("This needs xarray: install terasolve with [xarray].") from None


def as_text(name: str) -> str:
    """A spreadsheet runs a cell that starts with one of these signs, unless an apostrophe leads."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name


def _dataset(model: Array, grid: Space, name: str, crs: Any) -> Any:
    parts = real_parts(model, grid, name)
    if not re.fullmatch(r"(?!__)\w[^/\\]*(?<! )", name) or name == "zarr.json":
        raise TerasolveError(
            f"NetCDF and Zarr cannot name an array {name!r}. Start with a letter, and use no slash."
        )
    arrays = {key: to_xarray(part, grid, key) for key, part in parts.items()}
    dataset = _xarray().Dataset(arrays, attrs={_MARK: "terasolve"})
    if crs is not None and name == "crs":
        raise TerasolveError("The map is stored as crs, so give the model another name.")
    return dataset if crs is None else georeference.with_grid_mapping(dataset, crs)


def _zarr_writer(
    target: Location, grid: Space, overwrite: bool, crs: Any
) -> Callable[[Array, str], None]:
    _xarray()
    ours = f'"{_MARK}": "terasolve"'.encode() in ((target / "zarr.json").read() or b"")
    if target.is_file() or (target.children() and not (overwrite and ours)):
        mend = "or use overwrite" if ours else "since it is not a model that terasolve wrote"
        raise TerasolveError(f"{target} exists. Choose another name, {mend}.")

    def write(model: Array, name: str) -> None:
        files: dict[str, Any] = {}
        store = target.url if target.is_local else zarr.storage.MemoryStore(files)
        _dataset(model, grid, name, crs).to_zarr(store, mode="w", zarr_format=3, consolidated=False)
        if files:
            # The mark goes first, so that what an interruption leaves may be overwritten.
            target.remove()
            target.write_all({"zarr.json": files.pop("zarr.json").to_bytes()})
            target.write_all({key: content.to_bytes() for key, content in files.items()})

    return write


def _npy(model: Array, grid: Space, name: str) -> bytes:
    content = io.BytesIO()
    np.save(content, model)
    return content.getvalue()


def _netcdf(model: Array, grid: Space, name: str, crs: Any = None) -> bytes:
    dataset = _dataset(model, grid, name, crs)
    if not name.isascii():
        raise TerasolveError(f"Classic NetCDF needs a name in ASCII, not {name!r}. Or write Zarr.")
    return bytes(dataset.to_netcdf(engine="scipy"))


def _csv(model: Array, grid: Space, name: str, crs: Any = None) -> bytes:
    if isinstance(grid, Grid):
        columns = dict(zip(grid.names, np.meshgrid(*grid.centers, indexing="ij"), strict=True))
    else:
        assert isinstance(grid, Mesh)
        columns = grid._coordinates
    columns |= {key: grid.to_cells(part) for key, part in real_parts(model, grid, name).items()}
    if crs is not None:
        if name in georeference.DEGREES:
            raise TerasolveError(f"The cells' {name} is a column, so give the model another name.")
        columns = columns | georeference.degrees(crs, columns)
    text = io.StringIO()
    # Some readers also part fields at semicolons or spaces, so all but plain words are quoted.
    names = (
        key if key.isidentifier() else '"{}"'.format(as_text(key).replace('"', '""'))
        for key in columns
    )
    print(*names, sep=",", file=text)
    cells = (
        ["" if value != value else value for value in column.ravel().tolist()]
        for column in columns.values()
    )
    csv.writer(text, lineterminator="\n").writerows(zip(*cells, strict=True))
    return text.getvalue().encode()


_ENCODERS: dict[str, Callable[..., bytes]] = {
    "npy": _npy,
    "csv": _csv,
    "nc": _netcdf,
    "vtr": vtr,
    "vtk": legacy_vtk,
    "vtu": vtu,
    **dict.fromkeys(UBC_ENDINGS, ubc_model),
}
