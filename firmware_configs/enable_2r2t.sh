#!/bin/sh
# Runs on a revision C or D Pluto, and turns on its second TX and RX:
#   ssh root@HOST sh < enable_2r2t.sh
set -e
# Firmware releases differ in which of these they read, so set them all.
fw_setenv attr_name compatible
fw_setenv attr_val ad9361
fw_setenv compatible ad9361
fw_setenv mode 2r2t
reboot
