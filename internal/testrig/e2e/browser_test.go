package e2e

import (
	"bufio"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/hetmcached/hetmcached/internal/testrig/testenv"
)

// browser drives one tab of a headless Chromium over the DevTools protocol.
type browser struct {
	t        *testing.T
	to, from *os.File
	replies  *bufio.Reader
	calls    int
	session  string

	requests   []string // method and URL
	complaints []string // exceptions, and what the page's policy blocked
}

func openBrowser(t *testing.T) *browser {
	t.Helper()
	program := testenv.Program(t, "chromium")
	// Chromium's helpers may still be writing here when the test ends, which t.TempDir would call a failure.
	profile, err := os.MkdirTemp("", "hetmcached-chromium")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { os.RemoveAll(profile) })
	cmd := exec.Command(program, "--headless", "--remote-debugging-pipe", "--user-data-dir="+profile, "--hide-scrollbars",
		"--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking", "--disable-component-update",
		"--disable-sync", "--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
	if os.Geteuid() == 0 {
		cmd.Args = append(cmd.Args, "--no-sandbox")
	}
	commands, to, err1 := os.Pipe()
	from, replies, err2 := os.Pipe()
	if err1 != nil || err2 != nil {
		t.Fatal(err1, err2)
	}
	cmd.ExtraFiles = []*os.File{commands, replies}
	p := Launch(t, cmd)
	commands.Close()
	replies.Close()
	t.Cleanup(func() {
		to.Close() // at which Chromium exits
		p.Wait()
		from.Close()
	})
	b := &browser{t: t, to: to, from: from, replies: bufio.NewReader(from)}
	tab := b.call("Target.createTarget", `{"url":"about:blank"}`).TargetID
	b.session = b.call("Target.attachToTarget", fmt.Sprintf(`{"targetId":%q,"flatten":true}`, tab)).SessionID
	for _, domain := range []string{"Network", "Runtime", "Log"} {
		b.call(domain+".enable", "{}")
	}
	return b
}

// devToolsResult has the fields of every result that is used.
type devToolsResult struct {
	TargetID, SessionID, Data string
	Result                    struct{ Value string }
	ExceptionDetails          json.RawMessage
}

func (b *browser) call(method, params string) devToolsResult {
	b.t.Helper()
	b.calls++
	fmt.Fprintf(b.to, `{"id":%d,"sessionId":%q,"method":%q,"params":%s}`+"\x00", b.calls, b.session, method, params)
	_ = b.from.SetReadDeadline(time.Now().Add(2 * Patience))
	for {
		text, err := b.replies.ReadString(0)
		var message struct {
			ID     int
			Method string
			Params struct {
				Request struct{ Method, URL string }
				Entry   struct{ Source string }
			}
			Result devToolsResult
			Error  json.RawMessage
		}
		if err == nil {
			err = json.Unmarshal([]byte(strings.TrimSuffix(text, "\x00")), &message)
		}
		switch {
		case err != nil || message.Error != nil || message.Result.ExceptionDetails != nil:
			b.t.Fatalf("%s %s: %v %s", method, params, err, text)
		case message.ID == b.calls:
			return message.Result
		case message.Method == "Network.requestWillBeSent":
			b.requests = append(b.requests, message.Params.Request.Method+" "+message.Params.Request.URL)
		case message.Method == "Runtime.exceptionThrown", message.Method == "Log.entryAdded" && message.Params.Entry.Source != "network":
			b.complaints = append(b.complaints, text)
		}
	}
}

func (b *browser) resize(width, height int) {
	b.call("Emulation.setDeviceMetricsOverride", fmt.Sprintf(`{"width":%d,"height":%d,"deviceScaleFactor":1,"mobile":false}`, width, height))
}

func (b *browser) visit(url string) { b.call("Page.navigate", fmt.Sprintf(`{"url":%q}`, url)) }

// evaluate returns a JavaScript expression's value, as a string.
func (b *browser) evaluate(expression string) string {
	b.t.Helper()
	quoted, _ := json.Marshal("(async () => String(await (" + expression + ")))()")
	return b.call("Runtime.evaluate", fmt.Sprintf(`{"expression":%s,"awaitPromise":true}`, quoted)).Result.Value
}

func (b *browser) text(selector string) string {
	b.t.Helper()
	return b.evaluate(fmt.Sprintf("document.querySelector(%q)?.textContent ?? ''", selector))
}

func (b *browser) screenshot(path string) {
	b.t.Helper()
	png, err := base64.StdEncoding.DecodeString(b.call("Page.captureScreenshot", "{}").Data)
	if err != nil {
		b.t.Fatal(err)
	}
	Write(b.t, path, string(png))
}
