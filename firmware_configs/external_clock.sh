#!/bin/sh
# Runs on a revision C or D Pluto, and makes it take a 40 MHz reference from CLK_IN:
#   ssh root@HOST sh < external_clock.sh
set -e
fw_setenv refclk_source external
fw_setenv ad936x_ext_refclk_override "<40000000>"
reboot
