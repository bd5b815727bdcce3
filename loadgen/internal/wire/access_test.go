package wire

import (
	"bufio"
	"io"
	"net"
	"strings"
	"testing"
)

func TestARefusedLoginNamesItsCause(t *testing.T) {
	for reply, hint := range map[string]string{
		"CLIENT_ERROR authentication failure\r\n": "check the user and the password",
		"CLIENT_ERROR unauthenticated\r\n":        "--protocol binary",
	} {
		client, server := net.Pipe()
		go func() {
			defer server.Close()
			_, _ = bufio.NewReader(server).ReadString('\n') // a failure shows at the client
			_, _ = io.WriteString(server, reply)
		}()
		if err := (Access{User: "ann", Password: "sesame"}).login(client); err == nil || !strings.Contains(err.Error(), hint) {
			t.Errorf("%q: %v", reply, err)
		}
	}
}
