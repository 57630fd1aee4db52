# What building for another system takes. Source it after common.sh.
tools=$scratch/tools/bin
windows=$scratch/windows
version=$(python3 -c 'import sysconfig; print(sysconfig.get_python_version())')
unset PYTHONPATH

python3 -m venv "$scratch/tools"
quietly "$tools/pip" install --no-compile --upgrade build setuptools cython numpy auditwheel patchelf \
    "$(grep -o 'ziglang==[0-9.]*' pyproject.toml)"

# By way of the sdist, so that no object file of an earlier build gets in.
build_wheel() {
    quietly "$tools/python" -m build --no-isolation --outdir "$scratch/built"
    mkdir -p "$1"
    mv "$scratch"/built/*.whl "$1"
}

# Unpacks packages into the Windows Python. pip reads their conditions as if for Linux, so a
# package that only Windows needs must be named.
windows_packages() {
    quietly "$tools/pip" install --no-compile --target "$windows/Lib/site-packages" \
        --platform win_amd64 --only-binary :all: "$@"
}

fetch_windows_python() {
    quietly micromamba create --yes --prefix "$windows" --platform win-64 \
        --override-channels --channel conda-forge "python=$version" ucrt vc14_runtime
    windows_packages numpy
}

build_windows_wheel() {
    local headers="-I$windows/include -I$windows/Lib/site-packages/numpy/_core/include"
    _PYTHON_HOST_PLATFORM=win-amd64 SETUPTOOLS_EXT_SUFFIX=".cp${version/./}-win_amd64.pyd" \
        CFLAGS="$headers ${CFLAGS:-}" LDFLAGS="$windows/libs/python${version/./}.lib" \
        build_wheel "$1"
}
