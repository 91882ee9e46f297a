#!/bin/sh
# Install Debian's Dynare where that needs no password. Without it the benchmark skips its row.
if [ -d /usr/lib/dynare ]; then
    exit 0
elif [ "$(id -u)" = 0 ] && command -v apt-get >/dev/null; then
    apt-get update -qq && apt-get install -y -qq --no-install-recommends dynare libopenblas0-pthread || echo "Dynare could not be installed."
else
    echo "To include Dynare: sudo apt-get install dynare libopenblas0-pthread"
fi
