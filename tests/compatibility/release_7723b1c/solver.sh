#!/bin/sh
cat deck.txt
