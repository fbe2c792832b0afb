test -f copied.txt && test "$1" = "\$(touch hit); 'x' {y}" && cp load.txt out.txt
