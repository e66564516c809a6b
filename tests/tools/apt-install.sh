# Installs the named packages, as root. Debian would start their services on public ports, now
# and at every boot, and only the programs are wanted.
set -eu

policy=/usr/sbin/policy-rc.d
saved=$policy.saved-$$

boot_links() {
    find /etc/systemd/system/*.wants /etc/rc[2-5].d -type l ! -name 'K*' 2>/dev/null || true
}

restore() {
    rm -f "$policy"
    if [ -e "$saved" ] || [ -L "$saved" ]; then mv "$saved" "$policy"; fi
    boot_links | grep -vxF "$links_before" | while read -r link; do
        case $link in
            /etc/systemd/*) rm -f "$link" ;;
            *) [ ! -L "$link" ] || update-rc.d "${link##*/S[0-9][0-9]}" disable ;;
        esac
    done
}

apt-get update -qq

links_before=$(boot_links)
if [ -e "$policy" ] || [ -L "$policy" ]; then mv "$policy" "$saved"; fi
trap restore EXIT
trap 'exit 1' HUP INT TERM
printf '#!/bin/sh\nexit 101\n' >"$policy"
chmod 755 "$policy"

DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends --no-remove \
    -o DPkg::Lock::Timeout=120 "$@"
