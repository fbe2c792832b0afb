#!/bin/sh
exec awk -v factor="$1" '{ printf "stress = %.12g\n", factor * $2 }' deck.txt
