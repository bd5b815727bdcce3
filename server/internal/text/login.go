package text

import (
	"bytes"

	"github.com/hetmcached/hetmcached/server/internal/protocol"
	"github.com/hetmcached/hetmcached/server/internal/token"
)

const errUnauthenticated = "CLIENT_ERROR unauthenticated"

// parseLogin is parseLine for a client that has not logged in. The only command
// is a set whose value is "user password".
func parseLogin(q *protocol.Queue, s *protocol.Session, in []byte) int {
	line, size := token.CutLine(in[:min(len(in), protocol.MaxLogin)])
	if size == 0 && len(in) < protocol.MaxLogin {
		return 0
	}
	if size == 0 || !s.TextAuth {
		return hangUp(q, s, in, errUnauthenticated)
	}
	name, args := token.CutWord(line)
	switch body := announcedBody(name, args); {
	case string(name) == "quit" || body == 0 && isHTTP(args):
		s.Closing = true
	case string(name) != "set" || body == 0:
		s.Skip = body
		q.Say(errUnauthenticated)
		s.Strike()
	case body > protocol.MaxLogin:
		s.Skip = body
		q.Say("CLIENT_ERROR authentication token too long")
		s.Strike()
	case size+body > len(in):
		return 0
	default:
		block := bytes.Clone(in[size : size+body])
		clear(in[size : size+body])
		s.Task = &protocol.Task{Run: func(w *protocol.Reply) {
			w.Say(login(s, w, block))
			s.Strike()
		}}
		size += body
	}
	return size
}

func login(s *protocol.Session, w *protocol.Reply, block []byte) (reply string) {
	defer clear(block)
	credentials, ok := token.CutValue(block)
	if !ok {
		return "CLIENT_ERROR bad command line termination"
	}
	user, password, ok := bytes.Cut(credentials, []byte(" "))
	if !ok {
		return "CLIENT_ERROR bad authentication token format"
	}
	if s.Login(w, true, user, password); !s.Trusted {
		return "CLIENT_ERROR authentication failure"
	}
	return "STORED"
}
