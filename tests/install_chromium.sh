#!/bin/sh
# Install Debian's Chromium where that needs no password. The report's page is tested in it.
if command -v chromium >/dev/null || command -v google-chrome >/dev/null; then
    exit 0
elif [ "$(id -u)" = 0 ] && command -v apt-get >/dev/null; then
    apt-get update -qq && apt-get install -y -qq --no-install-recommends chromium fonts-dejavu-core >/dev/null
else
    echo "To test the report's page in a browser: sudo apt-get install chromium"
fi
