"""Writing and reading `.keras` files."""

import warnings
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

from quadkeras.io import weights_file
from quadkeras.io.keras_file import check_keras_file
from quadkeras.utils.files import PathLike, atomic_file

if TYPE_CHECKING:
    from quadkeras.models import QuadraticModel


def fingerprint(model: "QuadraticModel") -> str:
    """Return a digest of the weights, which shows whether training has changed them."""
    return model.operators._fingerprint()


def save_model(model: "QuadraticModel", path: PathLike) -> None:
    """Write `model`. A failure leaves an earlier file as it was."""
    if Path(path).suffix != ".keras":
        raise ValueError(
            f"A model's file name must end in .keras, but got {path}. For a SavedModel, use export."
        )
    with atomic_file(path) as temporary:
        model.save(temporary)


def load_model(path: PathLike) -> "QuadraticModel":
    """Read a model. A file that is not one of ours is refused before TensorFlow loads."""
    file = Path(path).expanduser()
    if not (file.name.endswith(weights_file.SUFFIX) and file.is_file()):
        _check(file)
        return _load_checked(file, path)
    with TemporaryDirectory() as folder:
        packed = Path(folder, "model.keras")
        try:
            weights_file.write_keras_file(file, packed)
            check_keras_file(packed)
        except ValueError as error:
            raise ValueError(f"Cannot load {file}: {error}") from error
        return _load_checked(packed, path)


def _load_checked(file: Path, path: PathLike) -> "QuadraticModel":
    """Have Keras read a `file` that has passed the check. Errors name it as `path`."""
    import quadkeras.models  # noqa: F401, I001  (checks the backend, and registers the classes)
    import keras

    try:
        with warnings.catch_warnings():
            # Keras only warns about weights that it could not restore.
            warnings.simplefilter("error", UserWarning)
            return keras.saving.load_model(file, compile=False, safe_mode=True)
    except Exception as error:
        reason = str(_root_cause(error)).partition("\n")[0]
        raise ValueError(f"Cannot load {path}: {reason}") from error


def _root_cause(error: BaseException) -> BaseException:
    """Return the first error of a chain. Keras wraps it in others, which quote whole configs."""
    earlier = error.__cause__ or error.__context__
    return error if earlier is None else _root_cause(earlier)


def _check(file: Path) -> None:
    """Refuse anything but a `.keras` file of this package's."""
    if file.is_dir():
        raise ValueError(
            f"{file} is a folder. Give a .keras file; a SavedModel opens with tf.saved_model.load."
        )
    if not file.exists():
        raise FileNotFoundError(f"There is no file {file}. Check the name and the folder.")
    try:
        check_keras_file(file)
    except ValueError as error:
        raise ValueError(f"Cannot load {file}: {error}") from error
    if file.suffix != ".keras":
        raise ValueError(
            f"Keras opens a model only under a name that ends in .keras. Rename {file}."
        )
