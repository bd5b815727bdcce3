package main

import (
	"fmt"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/spf13/pflag"
)

// tidier rewrites what getopt_long and container specifications produce into what pflag reads.
type tidier struct {
	flags   *pflag.FlagSet
	left    []string
	kept    []string
	dropped []string
}

var (
	// shellWord is a redirection, or what ends a command. A redirection that does
	// not hold its target takes the next argument.
	shellWord    = regexp.MustCompile(`^\s*(\d*[<>]|&|;)`)
	bareRedirect = regexp.MustCompile(`^\s*(\d*|&)[<>]+[&|]?\s*$`)
	// flagAndMore is several words that a YAML list gave as one: "-m 64 -v".
	flagAndMore = regexp.MustCompile(`^\s*(-[a-zA-Z]+|--[\w-]+)\s+(\S.*)$`)
	nextFlag    = regexp.MustCompile(`\s(--?[a-zA-Z]|\d*>)`)
)

// emptyMeansUnset lists the flags that memcached lets an unset shell variable follow.
var emptyMeansUnset = []string{"pidfile", "udp-port", "listen-backlog"}

// tidy returns the arguments to parse, and those that were left out.
func tidy(flags *pflag.FlagSet, args []string) (kept, dropped []string, err error) {
	t := tidier{flags: flags, left: slices.Clone(args)}
	for len(t.left) > 0 && err == nil {
		err = t.step()
	}
	return t.kept, t.dropped, err
}

func (t *tidier) next() string {
	arg := t.left[0]
	t.left = t.left[1:]
	return arg
}

func (t *tidier) step() error {
	arg := t.next()
	switch words := flagAndMore.FindStringSubmatch(arg); {
	case words != nil:
		t.left = slices.Concat([]string{words[1]}, cutAtFlag(words[2]), t.left)
	case arg == "--":
	case strings.HasPrefix(arg, "-"):
		return t.flag(arg)
	case strings.HasPrefix(arg, "|"):
		t.dropped, t.left = slices.Concat(t.dropped, []string{arg}, t.left), nil
	case bareRedirect.MatchString(arg) && len(t.left) > 0 && !strings.HasPrefix(t.left[0], "-"):
		t.dropped = append(t.dropped, arg, t.next())
	case shellWord.MatchString(arg) && !strings.Contains(arg, " -"), strings.TrimSpace(arg) == "",
		slices.Contains([]string{"memcached", "hetmcached"}, filepath.Base(arg)):
		t.dropped = append(t.dropped, arg)
	default:
		return fmt.Errorf("unexpected argument %q: hetmcached takes only flags", arg)
	}
	return nil
}

func cutAtFlag(text string) []string {
	if at := nextFlag.FindStringIndex(text); at != nil && text[0] != '-' {
		return []string{strings.TrimSpace(text[:at[0]]), text[at[0]+1:]}
	}
	return []string{text}
}

// flag keeps arg, and the next argument if that is its value.
func (t *tidier) flag(arg string) error {
	var hungry *pflag.Flag
	if long, ok := strings.CutPrefix(arg, "--"); ok {
		name, _, attached := strings.Cut(long, "=")
		f, err := expand(t.flags, name)
		if err != nil {
			return err
		}
		if arg = "--" + f.Name + long[len(name):]; !attached && f.NoOptDefVal == "" {
			hungry = f
		}
	} else {
		hungry = t.endsHungry(arg[1:])
	}
	switch {
	case hungry == nil || len(t.left) == 0:
		t.kept = append(t.kept, arg)
	case t.left[0] == "" && slices.Contains(emptyMeansUnset, hungry.Name) && (len(arg) == 2 || arg[1] == '-'):
		t.dropped = append(t.dropped, arg, t.next())
	default:
		t.kept = append(t.kept, arg, t.next())
	}
	return nil
}

// endsHungry returns the last flag in a run of letters, if that still lacks its value.
func (t *tidier) endsHungry(letters string) *pflag.Flag {
	for i := range len(letters) {
		f := t.flags.ShorthandLookup(letters[i : i+1])
		if f != nil && f.NoOptDefVal != "" {
			continue
		}
		if i == len(letters)-1 {
			return f
		}
		break
	}
	return nil
}

// expand finds the flag that name abbreviates. memcached's flags, which all have
// a letter, come first, so that ours never spoil an abbreviation that works there.
func expand(flags *pflag.FlagSet, name string) (*pflag.Flag, error) {
	if f := flags.Lookup(name); f != nil {
		return f, nil
	}
	var all, lettered []string
	flags.VisitAll(func(f *pflag.Flag) {
		if name != "" && strings.HasPrefix(f.Name, strings.ReplaceAll(name, "_", "-")) {
			if all = append(all, f.Name); f.Shorthand != "" {
				lettered = append(lettered, f.Name)
			}
		}
	})
	switch {
	case len(lettered) == 1:
		return flags.Lookup(lettered[0]), nil
	case len(all) == 1:
		return flags.Lookup(all[0]), nil
	case len(all) == 0:
		return nil, fmt.Errorf("unknown flag: --%s", name)
	}
	return nil, fmt.Errorf("--%s is ambiguous: use --%s", name, strings.Join(all, " or --"))
}
