# The stack's versions. `./run` reads this file for both ways of setting up. By hand:
#   conda env create -f stack/environment.yml && conda activate asi-firedrake
#   stack/from_conda "$CONDA_PREFIX" && source stack/activate.sh "$CONDA_PREFIX"
# from_conda compiles what conda-forge lacks, or has for another HDF5:
#   h5py==3.16.0 libsupermesh==2026.3 firedrake==2026.10.0
name: asi-firedrake
channels:
  - conda-forge
dependencies:
  - python=3.12
  - petsc==3.26.0 real*
  - slepc==3.26.0 real*
  - petsc4py==3.26.0
  - slepc4py==3.26.0
  - openmpi
  - mpi4py==4.1.2
  - numpy==2.4.6
  - scipy==1.17.1
  # GCC 14. From 15 on, PyOP2 compiles its kernels with -O2, and they are slower.
  - c-compiler==1.11.0
  - cxx-compiler==1.11.0
  - fortran-compiler==1.11.0
  - cmake
  - ninja
  - pkg-config
  - pip
  - setuptools
  - wheel
  - pip:
      - cachetools==8.0.5
      - certifi==2026.10.19.post1
      - cffi==2.1.1
      - cgen==2025.1
      - charset-normalizer==3.5.3
      - checkpoint_schedules==1.0.4
      - codepy==2025.1
      - colorama==0.4.6
      - constantdict==2025.3
      - contourpy==1.3.3
      - cycler==0.12.1
      - Cython==3.3.2
      - decorator==4.4.2
      - fenics-ufl==2026.2.0
      - firedrake-fiat==2026.10.0
      - firedrake-rtree==2026.3.0
      - fonttools==4.69.1
      - genpy==2022.1
      - idna==3.22
      - immutabledict==4.3.1
      - iniconfig==2.3.1
      - islpy==2026.1
      - kiwisolver==1.5.1
      - loopy==2025.2
      - Mako==1.4.3
      - MarkupSafe==3.0.4
      - matplotlib==3.11.2
      - mpi-pytest==2026.0
      - mpmath==1.3.0
      - packaging==26.4
      - petsctools==2026.1
      - pillow==13.0.0
      - pkgconfig==1.6.0
      - platformdirs==4.15.1
      - pluggy==1.7.0
      - progress==1.6.1
      - pyadjoint-ad==2026.10.0
      - pybind11==3.1.0
      - pycparser==3.12
      - Pygments==2.21.0
      - pymbolic==2025.1
      - pyparsing==3.3.4
      - pytest==9.2.0
      - python-dateutil==4.0.0
      - pytools==2026.1.1
      - recursivenodes==0.2.0
      - requests==2.34.2
      - rtree==1.4.1
      - siphash24==1.9
      - symengine==0.16.0
      - sympy==1.14.0
      - typing_extensions==4.16.0
      - tzdata==2026.6
      - urllib3==2.8.1
      - scikit-build-core
