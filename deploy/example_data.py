"""Put a small generated survey and the example jobs in a folder or bucket: example_data.py URL."""

import io
import sys
import tempfile
from pathlib import Path

import fsspec
import numpy as np

import terasolve as ts

DAYS, STATIONS_A_DAY = 6, 40


def npy(values):
    content = io.BytesIO()
    np.save(content, values)
    return content.getvalue()


def main(url):
    survey = ts.problems.gravity_survey(DAYS * STATIONS_A_DAY, shape=(8, 16, 24))
    matrix = (survey.A.H @ np.eye(survey.A.shape[0], dtype="float32")).T
    files = {job.name: job.read_bytes() for job in Path(__file__).parent.glob("*.toml")}
    files["weights.npy"] = npy(survey.weights)
    with tempfile.TemporaryDirectory() as folder:
        ts.write_model(f"{folder}/mesh.mod", survey.x, survey.A.grid)
        files["mesh.msh"] = Path(folder, "mesh.msh").read_bytes()
    for day, rows in enumerate(np.split(np.arange(len(matrix)), DAYS), 1):
        files[f"blocks/day{day}.npy"] = npy(np.ascontiguousarray(matrix[rows]))
        lines = ["gravity,sigma", *(f"{value},{survey.sigma}" for value in survey.b[rows])]
        files[f"data/day{day}.csv"] = "\n".join(lines).encode()
    filesystem, root = fsspec.core.url_to_fs(url)
    for name, content in files.items():
        filesystem.makedirs(f"{root}/{name}".rpartition("/")[0], exist_ok=True)
        filesystem.pipe(f"{root}/{name}", content)


if __name__ == "__main__":
    main(sys.argv[1])
