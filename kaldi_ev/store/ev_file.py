"""Writing and reading final.ev, which docs/formats.md describes under "Our files".

A new layout needs a new VERSION, a reader for the old, and samples under tests/data.
"""

from pathlib import Path
from typing import Any

import numpy as np

from kaldi_ev.errors import KaldiEvError
from kaldi_ev.files.paths import present
from kaldi_ev.kaldi.model_file import KaldiModel, load_model
from kaldi_ev.model.gmm import Gmm
from kaldi_ev.model.tree import Tree
from kaldi_ev.spaces.base import Space
from kaldi_ev.spaces.eigenspace import Eigenspace, ModelSpace
from kaldi_ev.spaces.kernel import KernelSpace
from kaldi_ev.spaces.linear import LinearSpace
from kaldi_ev.spaces.packed import PackedBasis
from kaldi_ev.spaces.segments import Segments
from kaldi_ev.spaces.tied import TiedSpace
from kaldi_ev.spaces.transforms import TransformSpace
from kaldi_ev.speakers.plda import Plda
from kaldi_ev.store import tensors
from kaldi_ev.store.environment_arrays import environment_arrays, read_environments
from kaldi_ev.store.probes import probe_arrays, read_probe
from kaldi_ev.store.tensors import SAT, SI
from kaldi_ev.util.arrays import Array
from kaldi_ev.xform.transform_prior import TransformPrior

KIND, VERSION = "an eigenspace", 5
MARK = rb'.{8}\{"__metadata__":\{"kaldi_ev":'  # how the file starts
_GMM_FIELDS = ("weights", "means", "variances")
# For each type of space, its arrays and their axes: G Gaussians, D dimensions, E = D + 1, K eigenvoices,
# M segments, S speakers, P pdfs, C regression classes, N kernel references.
_COMMON = {"eigenvalues": "MK", "coordinates": "SMK"}
_REGRESSIONS = _COMMON | {"classes": "G", "centre": "CDE", "basis": "CDEK"}
_LAYOUTS: dict[str, tuple[type, dict[str, str]]] = {
    "linear": (LinearSpace, _COMMON | {"centre": "GD", "basis": "GDK"}),
    "transform": (TransformSpace, _REGRESSIONS),
    "tied": (TiedSpace, _REGRESSIONS | {"pdf_centre": "PD", "pdf_basis": "PDK"}),
    "kernel": (KernelSpace, _COMMON | {"references": "GND", "mixing": "NK", "start": "K"}),
}
_PACKED_FIELD = {"linear": "basis", "tied": "pdf_basis"}  # at four bits, it is stored as codes and scales
_PRIOR_LAYOUT = {"whitening": "DEE", "variances": "R", "directions": "RW"}  # R directions of W = D x E coefficients
_LASTING = "transform_prior.lasting"
_PLDA_LAYOUT = {"mean": "V", "between": "VV", "within": "VV"}  # V values of a voiceprint


def save_eigenspace(path: Path, staged: Path, eigenspace: Eigenspace, with_sat_model: bool = False) -> None:
    """Write `eigenspace` into `staged`, the scratch file of the final.ev `path`.

    `with_sat_model` adds the Gaussians of a SAT system's final.mdl, for a file that will lie apart from that model.
    """
    header: dict[str, Any] = {
        "speakers": eigenspace.speakers,
        "discount": eigenspace.discount,
        "options": eigenspace.options,
        "tree_depth": eigenspace.tree.depth,
    }
    if eigenspace.features:
        header["features"] = eigenspace.features
    arrays = {"tree": eigenspace.tree.leaf, "occupancy": eigenspace.occupancy.astype(np.float32)}
    arrays["silence_pdfs"] = eigenspace.silence_pdfs.astype(np.int32)
    for name, part in ((SI, eigenspace.si), (SAT, eigenspace.sat)):
        fields = {"fingerprint": part.gmm.fingerprint}
        if part.widening is not None:
            fields["widening"] = part.widening
        header[name] = {"type": None}
        for kind, (cls, layout) in _LAYOUTS.items():
            if type(part.space) is cls:
                header[name]["type"] = kind
                fields |= {field: getattr(part.space, field) for field in layout}
        if isinstance(part.space, LinearSpace):
            fields |= {"of_gaussian": part.space.segments.of_gaussian, "of_dim": part.space.segments.of_dim}
        for field, basis in list(fields.items()):
            if isinstance(basis, PackedBasis):
                del fields[field]
                fields |= {"codes": basis.codes, "scales": basis.scales}
        if isinstance(part.space, KernelSpace):
            header[name]["beta"] = part.space.beta
        arrays |= {f"{name}.{field}": array for field, array in fields.items()}
    if prior := eigenspace.transform_prior:
        header["transform_prior"] = {"count": prior.count, "other_variance": prior.other_variance}
        arrays |= {f"transform_prior.{field}": getattr(prior, field) for field in _PRIOR_LAYOUT}
        if prior.lasting is not None:
            arrays[_LASTING] = prior.lasting
    if plda := eigenspace.plda:
        header["plda"] = {"half_frames": plda.half_frames}
        arrays |= {f"plda.{field}": getattr(plda, field) for field in _PLDA_LAYOUT}
    arrays |= probe_arrays(eigenspace.probe) | environment_arrays(eigenspace.environments)
    if with_sat_model and not eigenspace.sat.gmm.matches(eigenspace.si.gmm.fingerprint):
        arrays |= {f"{SAT}.{field}": getattr(eigenspace.sat.gmm, field) for field in _GMM_FIELDS}
    tensors.store(path, staged, KIND, VERSION, header, arrays)


class EvFile:
    """An opened final.ev, mapped into memory. `bind` makes an `Eigenspace` of it, given its models.

    Read `header`, `arrays` and the properties within `tensors.damage_reported`: a damaged file may lack any entry.
    """

    def __init__(self, path: Path, check_all: bool = False) -> None:
        self.path = path / "final.ev" if path.is_dir() else path
        self.header, self.arrays = tensors.decode(tensors.mapped(self.path), self.path, KIND, VERSION, check_all)

    @property
    def eigenvalues(self) -> Array:
        """The variances along the si space's eigenvoices, shape (segments, eigenvoices)."""
        return self.arrays[f"{SI}.eigenvalues"]

    @property
    def coordinates(self) -> Array:
        """The reference speakers' weights in the si space, shape (speakers, segments, eigenvoices)."""
        return self.arrays[f"{SI}.coordinates"]

    @property
    def has_plda(self) -> bool:
        """Whether the file has what finding speakers needs."""
        return "plda" in self.header

    @property
    def features(self) -> dict[str, dict[str, str]]:
        """The options that made the training features, by the name of their config file. Empty if not recorded."""
        configs = self.header.get("features", {})
        return {name: {key: str(value) for key, value in options.items()} for name, options in configs.items()}

    def plda(self) -> Plda | None:
        """The file's PLDA, checked, or None if it has none. It needs no model."""
        if not self.has_plda:
            return None
        with tensors.damage_reported(self.path):
            sizes: dict[str, int] = {}
            mean, between, within = (self._array(f"plda.{field}", axes, sizes) for field, axes in _PLDA_LAYOUT.items())
            plda = Plda(mean, between, within, self.header["plda"]["half_frames"])
            if not (plda.half_frames > 0 and np.isfinite(between + mean).all() and np.linalg.eigvalsh(within)[0] > 0):
                raise ValueError("the PLDA is out of range")
        return plda

    def fits(self, si_model: Gmm | None = None, sat_model: Gmm | None = None) -> bool:
        """Whether the file was built for those of the two models that are given."""
        return all(self._fits(part, gmm) for part, gmm in ((SI, si_model), (SAT, sat_model)) if gmm)

    def _fits(self, part: str, gmm: Gmm) -> bool:
        with tensors.damage_reported(self.path):
            return gmm.matches(self.arrays[f"{part}.fingerprint"])

    def wrong_model_error(self, name: str) -> KaldiEvError:
        """The error to raise when the model called `name` is not one that this file was built for."""
        return KaldiEvError(
            f"{self.path} and {name} do not belong together: the eigenspace was built for another model"
        )

    def models(self, given: KaldiModel, given_si: KaldiModel | None = None) -> tuple[KaldiModel, KaldiModel]:
        """The si and the sat model that this file was built for, of which `given` is either one."""
        found = {part: given for part in (SI, SAT) if self._fits(part, given.gmm)}
        if not found:
            raise self.wrong_model_error(given.name)
        if given_si:
            if not self.fits(si_model=given_si.gmm):
                raise self.wrong_model_error(given_si.name)
            found[SI] = given_si
        for part, name in ((SI, "final.alimdl"), (SAT, "final.mdl")):
            for path in (self.path.parent / name, Path(given.name).parent / name):
                if part not in found and present(path) and self._fits(part, (model := load_model(path)).gmm):
                    found[part] = model
            if part not in found:
                raise KaldiEvError(f"{self.path} is of a SAT system, and needs that system's {name} beside it")
        return found[SI], found[SAT]

    def sat_model_for(self, gmm: Gmm, name: str) -> Gmm:
        """The sat model that goes with the si model `gmm`, for `bind` to check."""
        if not self.fits(si_model=gmm):
            raise self.wrong_model_error(name)
        if self.fits(sat_model=gmm):
            return gmm
        if f"{SAT}.means" in self.arrays:
            with tensors.damage_reported(self.path):
                weights, means, variances = (self.arrays[f"{SAT}.{field}"] for field in _GMM_FIELDS)
                return Gmm(weights, means, variances, gmm.sizes)
        if not present(self.path.parent / "final.mdl"):
            raise KaldiEvError(f"{self.path} is of a SAT system, and needs that system's final.mdl beside it")
        return load_model(self.path.parent / "final.mdl").gmm

    def bind(self, si_model: Gmm, sat_model: Gmm, name: str) -> Eigenspace:
        """The `Eigenspace` that this file holds, on its two models. An error calls them `name` if they are wrong."""
        if not self.fits(si_model, sat_model):
            raise self.wrong_model_error(name)
        header, dim = self.header, si_model.dim
        with tensors.damage_reported(self.path):
            sizes = {"G": si_model.num_gaussians, "D": dim, "E": dim + 1, "P": si_model.num_pdfs, "W": dim * (dim + 1)}
            tree = Tree(self._array("tree", "G", sizes), int(header["tree_depth"]))
            if not 0 <= tree.depth <= 16 or (tree.leaf >> tree.depth != 1).any() or not header["discount"] > 0:
                raise ValueError("the tree or the discount is out of range")
            return Eigenspace(
                si=self._model_space(SI, si_model, dict(sizes)),
                sat=self._model_space(SAT, sat_model, dict(sizes)),
                tree=tree,
                occupancy=self._array("occupancy", "P", sizes),
                silence_pdfs=self.arrays["silence_pdfs"],
                speakers=header["speakers"],
                discount=header["discount"],
                options=header["options"],
                transform_prior=self._transform_prior(sizes),
                plda=self.plda(),
                probe=read_probe(self.arrays, dim),
                environments=read_environments(self.arrays, si_model),
                features=self.features,
            )

    def _transform_prior(self, sizes: dict[str, int]) -> TransformPrior | None:
        if not (values := self.header.get("transform_prior")):
            return None
        whitening, variances, directions = (
            self._array(f"transform_prior.{field}", axes, sizes) for field, axes in _PRIOR_LAYOUT.items()
        )
        lasting = self._array(_LASTING, "L", {"L": sizes["R"] + 1}) if _LASTING in self.arrays else None
        prior = TransformPrior(whitening, directions, variances, values["other_variance"], values["count"], lasting)
        for each in (prior, prior.for_later_speech()):
            if not (each.count > 0 and each.other_variance > 0 and (each.variances > 0).all()):
                raise ValueError("the transform's prior is out of range")
        return prior

    def _array(self, key: str, axes: str, sizes: dict[str, int]) -> Array:
        """The array `key`, whose shape must fit the `sizes` of its `axes`. A new axis is added to `sizes`."""
        array = self.arrays[key]
        if array.shape != tuple(sizes.setdefault(axis, size) for axis, size in zip(axes, array.shape, strict=True)):
            raise ValueError(f"'{key}' has the shape {array.shape}")
        return array

    def _model_space(self, name: str, gmm: Gmm, sizes: dict[str, int]) -> ModelSpace:
        widening = self._array(f"{name}.widening", "GD", sizes) if f"{name}.widening" in self.arrays else None
        space: Space | None = None
        if kind := self.header[name]["type"]:
            cls, layout = _LAYOUTS[kind]
            packed = _PACKED_FIELD[kind] if f"{name}.codes" in self.arrays else None
            stored = {key: axes for key, axes in layout.items() if key != packed}
            fields: dict[str, Any] = {key: self._array(f"{name}.{key}", axes, sizes) for key, axes in stored.items()}
            if packed:
                shape = sizes[layout[packed][0]], sizes["D"], sizes["K"]
                fields[packed] = PackedBasis(self.arrays[f"{name}.codes"], self.arrays[f"{name}.scales"], shape)
            if cls is LinearSpace:
                of_gaussian = self._array(f"{name}.of_gaussian", "G", sizes)
                fields["segments"] = Segments(of_gaussian, self._array(f"{name}.of_dim", "D", sizes))
            if cls is KernelSpace:
                fields["beta"] = float(self.header[name]["beta"])
            space = cls(gmm, **fields)
        return ModelSpace(gmm, space, widening)


def packed_arrays(file: EvFile, count: int | None) -> tuple[dict[str, Any], dict[str, Array]]:
    """The header and the arrays of a copy of `file` with its first `count` eigenvoices, or all, at four bits."""
    arrays = dict(file.arrays)
    with tensors.damage_reported(file.path):
        if (kind := file.header[SI]["type"]) not in _PACKED_FIELD:
            raise KaldiEvError(f"{file.path} holds no linear or tied space, and only those have a four-bit form")
        field, layout = _PACKED_FIELD[kind], _LAYOUTS[kind][1]
        for name in (name for name in (SI, SAT) if file.header[name]["type"]):
            basis: Array | PackedBasis | None = arrays.pop(f"{name}.{field}", None)
            if basis is None:
                codes, size = arrays[f"{name}.codes"], arrays[f"{name}.eigenvalues"].shape[1]
                shape = len(codes), arrays[f"{name}.centre"].shape[1], size
                basis = PackedBasis(codes, arrays[f"{name}.scales"], shape)
            packed = PackedBasis.of(basis, count)
            arrays |= {f"{name}.codes": packed.codes, f"{name}.scales": packed.scales}
            others = (f"{name}.{key}" for key, axes in layout.items() if axes.endswith("K") and key != field)
            arrays |= {key: arrays[key][..., :count] for key in others}
        changes = {"precision": "4-bit"} | ({"num_eigenvoices": count} if count else {})
        return file.header | {"options": file.header["options"] | changes}, arrays
