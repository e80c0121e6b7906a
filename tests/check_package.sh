#!/usr/bin/env bash
# Install the committed tree as a user would, and run the demo from outside the checkout.
#
#   tests/check_package.sh wheel|git           borrows the dependencies of .venv, which takes seconds
#   tests/check_package.sh wheel|git --fresh   installs them too, and so finds one that setup.cfg does not name
set -euo pipefail
usage="usage: check_package.sh wheel|git [--fresh]"
kind=${1:?$usage}
root=$(cd "$(dirname "$0")/.." && pwd)
python=$root/.venv/bin/python
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
unset PYTHONPATH
git clone --quiet "$root" source
site_packages() { "$1" -c "import sysconfig; print(sysconfig.get_path('purelib'))"; }

case $kind in
    wheel)
        "$python" -m pip wheel --quiet --no-deps --wheel-dir dist ./source
        package=$(echo dist/mrsflow-*.whl)
        ;;
    git) package="git+file://$scratch/source" ;;
    *) echo "$usage" >&2; exit 2 ;;
esac

"$python" -m venv --without-pip venv
install() { "$python" -m pip --python venv/bin/python install --quiet "$@" "$package"; }
if [ "${2:-}" = --fresh ]; then
    install --constraint source/constraints.txt
else
    install --no-deps
    # A folder named in a .pth file has its own .pth files left unread, so the editable mrsflow there stays hidden.
    site_packages "$python" >"$(site_packages venv/bin/python)/borrowed.pth"
fi

# Every file of the three folders is installed, weights and templates among them, and nothing else is.
installed=$(site_packages venv/bin/python)
diff <(git -C source ls-files mrsflow interfaces workflows | sed 's,^mrsflow/,,; s,^,mrsflow/,' | sort) \
    <(cut -d, -f1 "$installed"/mrsflow-*.dist-info/RECORD | grep -Ev '^\.\./|\.dist-info/|\.pyc$' | sort)
rm -rf source

venv/bin/python -c "import mrsflow, sys; assert mrsflow.__file__.startswith(sys.prefix), mrsflow.__file__"
for command in venv/bin/mrsflow*; do "$command" --help >/dev/null; done
venv/bin/mrsflow-demo demo
test -s demo/derivatives/index.html
compgen -G 'demo/derivatives/sub-*/mrs/*_desc-qnet_metabolites.tsv' >/dev/null
echo "The install from $kind runs the demo."
