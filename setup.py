"""The compiled loops, which setup.cfg cannot declare. Without a C compiler the install goes on, and NumPy serves."""

from setuptools import Extension, setup

setup(
    ext_modules=[
        Extension(
            "kaldi_ev.native._loops",
            [f"kaldi_ev/native/{name}.c" for name in ("loops", "scoring", "wide_scoring")],
            depends=["kaldi_ev/native/vectors.h"],
            extra_compile_args=["-O3", "-ffp-contract=fast", "-fno-math-errno"],
            libraries=["m"],
            optional=True,
        )
    ]
)
