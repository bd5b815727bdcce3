package binary

import (
	"bytes"
	"encoding/binary"
	"strings"

	"github.com/hetmcached/hetmcached/cache"
	"github.com/hetmcached/hetmcached/internal/version"
	"github.com/hetmcached/hetmcached/server/internal/protocol"
)

func allowedBeforeLogin(s *protocol.Session, cmd *command) bool {
	return s.SASL && (cmd.action >= actMechanisms || cmd.action == actVersion)
}

// administer handles a request that is not a cache operation.
func administer(q *protocol.Queue, s *protocol.Session, header, extras, key, value []byte) {
	switch action := commands[header[1]].action; action {
	case actNoop:
		answer(q, header, statusOK, "")
	case actVersion:
		answer(q, header, statusOK, version.Memcached)
		s.Strike()
	case actMechanisms:
		answer(q, header, statusOK, "PLAIN")
		s.Strike()
	case actQuit:
		answer(q, header, statusOK, "")
		s.Closing = true
	case actFlush:
		var delay cache.TTL
		if len(extras) > 0 {
			delay = cache.TTL(binary.BigEndian.Uint32(extras))
		}
		later(s, header, func(w *protocol.Reply, _ *protocol.Request) (status, string) {
			return okIf(s.Host.Flush(w, delay)), ""
		})
	case actStat:
		group := string(key)
		later(s, header, func(w *protocol.Reply, r *protocol.Request) (status, string) { return report(s, w, r, group), "" })
	case actLogin, actLoginStep:
		mechanism, message := string(key), bytes.Clone(value)
		clear(value)
		later(s, header, func(w *protocol.Reply, _ *protocol.Request) (status, string) {
			return login(s, w, action, mechanism, message), "Authenticated"
		})
	}
}

// later makes the request a task, whose last response is what run returns.
func later(s *protocol.Session, header []byte, run func(*protocol.Reply, *protocol.Request) (status, string)) {
	r := new(protocol.Request)
	address(r, header)
	s.Task = &protocol.Task{Run: func(w *protocol.Reply) {
		outcome, text := run(w, r)
		respond(&w.Output, r, outcome, text)
	}}
}

func okIf(allowed bool) status {
	if allowed {
		return statusOK
	}
	return statusAuthError
}

func report(s *protocol.Session, w *protocol.Reply, r *protocol.Request, group string) status {
	known, allowed := s.Host.Report(w, group, func(name, value string) {
		header(&w.Output, r, statusOK, 0, len(name), len(value), 0)
		w.Buf = append(append(w.Buf, name...), value...)
		w.Pace()
	})
	if !known {
		return statusNotFound
	}
	return okIf(allowed)
}

// login takes a PLAIN message: an identity to act as, which grants nothing here,
// the user and the password, separated by zero bytes. It comes with Auth, or in a
// Step after an Auth that had none.
func login(s *protocol.Session, w *protocol.Reply, step action, mechanism string, message []byte) status {
	defer clear(message)
	defer s.Strike()
	known := strings.EqualFold(mechanism, "PLAIN")
	inTurn := step == actLogin || s.Challenged
	if s.Challenged = step == actLogin && known && len(message) == 0; s.Challenged {
		s.Trusted = false
		return statusContinue
	}
	_, credentials, _ := bytes.Cut(message, []byte{0})
	user, password, ok := bytes.Cut(credentials, []byte{0})
	if s.Login(w, ok && known && inTurn, user, password); !known && inTurn {
		return statusInvalid
	}
	return okIf(s.Trusted)
}
