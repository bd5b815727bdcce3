package main

import (
	"fmt"
	"io"
	"strings"

	"github.com/spf13/pflag"

	"github.com/hetmcached/hetmcached/internal/version"
)

const (
	usageWidth  = 100
	usageIndent = 32
)

func printUsage(w io.Writer) {
	fmt.Fprintf(w, "hetmcached %s: a memcached-compatible cache on the CPU and a device\n\nUsage: hetmcached [flags]\n", version.String())
	for _, g := range new(config).define() {
		fmt.Fprintf(w, "\n%s:\n", g.title)
		g.flags.VisitAll(func(f *pflag.Flag) {
			syntax, help := describe(f)
			if f.Shorthand == "" {
				syntax = "    " + syntax
			}
			printEntry(w, syntax, help)
		})
	}
	fmt.Fprintln(w, "\nExtended options, for -o:")
	for _, o := range supportedOptions {
		printEntry(w, o.syntax(), o.help)
	}
	fmt.Fprintln(w, "\nOptions that tune memcached's slabs, hash table, LRU or buffers are accepted and ignored.")
	fmt.Fprintln(w, "Those for extstore and the proxy are refused. docs/flags.md lists them all.")
}

// describe gives a flag's spelling and meaning, as --help and docs/flags.md show them.
func describe(f *pflag.Flag) (syntax, help string) {
	argument, help := pflag.UnquoteUsage(f)
	syntax = "--" + f.Name
	if f.Shorthand != "" {
		syntax = "-" + f.Shorthand + ", " + syntax
	}
	if f.NoOptDefVal != "" {
		return syntax, help
	}
	if f.DefValue != "" && f.DefValue != "[]" {
		help += " (default " + f.DefValue + ")"
	}
	return syntax + " " + argument, help
}

func (o option) syntax() string { return strings.TrimSuffix(o.name+"="+o.argument, "=") }

func printEntry(w io.Writer, syntax, help string) {
	line := fmt.Sprintf("  %-*s", usageIndent-2, syntax)
	for word := range strings.FieldsSeq(help) {
		if len(line)+1+len(word) > usageWidth {
			fmt.Fprintln(w, line)
			line = strings.Repeat(" ", usageIndent)
		}
		line += " " + word
	}
	fmt.Fprintln(w, line)
}
