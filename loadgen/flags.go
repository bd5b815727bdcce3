package main

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/hetmcached/hetmcached/loadgen/internal/wire"
)

// usageError is a mistake on the command line.
type usageError struct{ error }

func (e usageError) Unwrap() error { return e.error }

// newFlagSet returns a command's flags; --help prints the synopsis and them.
func newFlagSet(synopsis string, stdout io.Writer) *pflag.FlagSet {
	flags := pflag.NewFlagSet("loadgen", pflag.ContinueOnError)
	flags.SortFlags = false
	flags.SetOutput(io.Discard)
	flags.Usage = func() { fmt.Fprintf(stdout, "Usage: loadgen %s\n\nFlags:\n%s", synopsis, flags.FlagUsages()) }
	return flags
}

// parseFlags parses args and insists on exactly the named operands.
func parseFlags(flags *pflag.FlagSet, args []string, operands ...string) error {
	switch err := flags.Parse(args); {
	case err != nil:
		return usageError{err}
	case flags.NArg() < len(operands):
		return usageError{fmt.Errorf("%s is missing", operands[flags.NArg()])}
	case flags.NArg() > len(operands):
		return usageError{fmt.Errorf("unexpected argument %q", flags.Arg(len(operands)))}
	}
	return nil
}

// authVariable spares a password from showing in the list of processes.
const authVariable = "LOADGEN_AUTH"

// serverFlags say which servers to load, and how to reach them.
type serverFlags struct {
	servers                       []string
	timeout                       time.Duration
	protocol, auth                string
	tls, insecure                 bool
	authority, cert, key, tlsName string
}

func addServerFlags(flags *pflag.FlagSet) *serverFlags {
	f := &serverFlags{}
	flags.StringSliceVarP(&f.servers, "servers", "s", []string{"127.0.0.1:11211"}, "servers to spread the keys over, as HOST:PORT or a socket path")
	flags.DurationVar(&f.timeout, "timeout", wire.DefaultTimeout, "how long a server may stay silent")
	flags.StringVar(&f.protocol, "protocol", string(wire.Text), "text, meta or binary")
	flags.StringVar(&f.auth, "auth", "", "log in as `USER:PASSWORD` (default $"+authVariable+")")
	flags.BoolVar(&f.tls, "tls", false, "use TLS; each other --tls flag implies it")
	flags.StringVar(&f.authority, "tls-ca", "", "PEM `file` of the authorities to trust, in place of the system's")
	flags.StringVar(&f.cert, "tls-cert", "", "PEM `file` of a client's certificate")
	flags.StringVar(&f.key, "tls-key", "", "PEM `file` of its key (default: the certificate's file)")
	flags.StringVar(&f.tlsName, "tls-server-name", "", "the name in the server's certificate (default: its host)")
	flags.BoolVar(&f.insecure, "tls-skip-verify", false, "accept any certificate from the server")
	return f
}

func (f *serverFlags) access() (a wire.Access, err error) {
	for _, addr := range f.servers {
		if _, _, err := net.SplitHostPort(addr); err != nil && !strings.Contains(addr, "/") {
			return a, fmt.Errorf("--servers %q: give HOST:PORT, or a socket path that has a slash", addr)
		}
	}
	auth, paired := cmp.Or(f.auth, os.Getenv(authVariable)), false
	a.Protocol = wire.Protocol(f.protocol)
	switch a.User, a.Password, paired = strings.Cut(auth, ":"); {
	case len(f.servers) == 0:
		return a, errors.New("--servers is empty: give HOST:PORT or a socket path")
	case f.timeout <= 0:
		return a, fmt.Errorf("--timeout %v: give a positive time, such as 10s", f.timeout)
	case a.Protocol != wire.Text && a.Protocol != wire.Meta && a.Protocol != wire.Binary:
		return a, fmt.Errorf("--protocol %q: choose text, meta or binary", f.protocol)
	case auth != "" && (!paired || a.User == ""):
		return a, errors.New("--auth and $" + authVariable + " take USER:PASSWORD")
	case f.tls || f.insecure || f.authority+f.cert+f.key+f.tlsName != "":
		a.TLS, err = f.tlsConfig()
	}
	return a, err
}

func (f *serverFlags) tlsConfig() (*tls.Config, error) {
	config := &tls.Config{ServerName: f.tlsName, InsecureSkipVerify: f.insecure}
	if f.authority != "" {
		text, err := os.ReadFile(f.authority)
		if err != nil {
			return nil, fmt.Errorf("--tls-ca: %w", err)
		}
		if config.RootCAs = x509.NewCertPool(); !config.RootCAs.AppendCertsFromPEM(text) {
			return nil, fmt.Errorf("--tls-ca %s: holds no PEM certificate", f.authority)
		}
	}
	if f.cert+f.key != "" {
		pair, err := tls.LoadX509KeyPair(f.cert, cmp.Or(f.key, f.cert))
		if err != nil {
			return nil, fmt.Errorf("--tls-cert and --tls-key: %w", err)
		}
		config.Certificates = []tls.Certificate{pair}
	}
	return config, nil
}
