"""What has been proven about a system."""

from dataclasses import dataclass

from quadkeras.certificates import positive_wording, storage
from quadkeras.certificates.claim import Claim
from quadkeras.certificates.wording import describe
from quadkeras.utils.files import PathLike


@dataclass(frozen=True, eq=False, repr=False)
class Certificate(Claim):
    """A proof about `V = (x − center)ᵀ Q (x − center)`, or the reason why there is none.

    Every start with `V < basin_level` approaches the set `V ≤ level`.

    Attributes:
        kind: `"global"`, `"conserved"`, `"marginal"`, `"trapping"`, `"local_trapping"`, `"local"`,
            `"guarded"`, `"positive"` or `"none"`.
        Q: `(n, n)`, positive definite. Like the next three, `None` when the kind is `"none"`.
        center: `(n,)`.
        level: 0 for global and local, and `None` for conserved and marginal.
        basin_level: how far out the stored operators are proven. It may be infinite. For global
            and trapping, only the tolerance on a lossless `H` makes it finite.
        reason: why there is no proof, when the kind is `"none"`; or why the last check weakened it.
        decay_rate: the gap `√V − √level` shrinks at least at this exponential rate, times
            `1 − √(V / basin_level)`. It is 0 for conserved and marginal.
        system: the system that the proof is about.
        input_bound: for a system with inputs, the largest size of each that the proof covers.
        guard: for the kind `"guarded"`, the guard's numbers. The proof is about `system` under it.
        weights: for the kind `"positive"`, which has no `V`: states that start at or above 0 stay
            there, and `weights @ x` never exceeds the larger of `level` and its start. Both are
            `None` where no bound is proven.
    """

    def save(self, path: PathLike) -> None:
        """Write the proof and its system's operators as JSON, which `Certificate.load` reads.

        Args:
            path: the file to write.
        """
        storage.save(self, path)

    @staticmethod
    def load(path: PathLike) -> "Certificate":
        """Read a saved proof, and check it afresh against the operators in its file.

        Args:
            path: a file from `Certificate.save`.

        Returns:
            The proof that was checked.

        Raises:
            ValueError: when the file's claim does not hold.
        """
        return Certificate(**vars(storage.load(path)))

    def __repr__(self) -> str:
        return f"Certificate({self.kind!r}, level={self.level}, basin_level={self.basin_level})"

    def __str__(self) -> str:
        if self.kind == "positive":
            return positive_wording.describe(self)
        return describe(self)
