#!/bin/sh
# Runs on a revision C or D Pluto, and turns on its second TX and RX:
#   ssh root@HOST sh < enable_2r2t.sh
set -e
# The boot script of v0.32 takes any attr_val for "ad9364", and then saves mode 1r1t. It outlives
# a firmware update, so the script itself is what to look at, where it can be read.
boot=$(fw_printenv 2>/dev/null || true)
case $boot in
  *'-n ${attr_val} = '* | *'-n "${attr_val}" = '*) faulty=yes ;;
  *adi_loadvals*) faulty=no ;;
  *) if grep -qs 'device-fw v0\.32' /opt/VERSIONS; then faulty=yes; else faulty=no; fi ;;
esac
if [ $faulty = yes ]; then
  fw_setenv attr_name
  fw_setenv attr_val
else
  fw_setenv attr_name compatible
  fw_setenv attr_val ad9361
fi
fw_setenv compatible ad9361
fw_setenv mode 2r2t
reboot
