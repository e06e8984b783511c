# Debian 12's gcc-avr 5.4.0 builds the shipped image byte for byte.
IMAGE ?= atmega328p.hex
SOURCES = atmega328p.c encoder.c framing.c protocol.c
FLAGS = -mmcu=atmega328p -std=gnu11 -O2 -flto -Wall -Wextra -Werror

$(IMAGE): $(SOURCES) $(wildcard *.h) Makefile
	avr-gcc $(FLAGS) $(SOURCES) -o "$@.elf"
	avr-size "$@.elf"
	avr-objcopy -O ihex -j .text -j .data "$@.elf" "$@"
	rm "$@.elf"
