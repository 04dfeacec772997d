# shellcheck shell=bash
# source stack/activate.sh PREFIX: use the environment that stack/from_conda made.
export CONDA_PREFIX=$1 PATH=$1/bin:$PATH PETSC_DIR=$1 PETSC_ARCH='' SLEPC_DIR=$1 PYTHONNOUSERSITE=1
unset PYTHONPATH VIRTUAL_ENV
# PyOP2 chooses its flags by the compiler's name, and does not know conda's long ones.
if [[ $OSTYPE == darwin* ]]; then
  export OMPI_CC=clang OMPI_CXX=clang++
else
  export OMPI_CC=gcc OMPI_CXX=g++
fi
