//go:build unix

package causes_test

import (
	"context"
	"crypto/rand"
	"fmt"
	"net"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"
	"syscall"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/require"

	"github.com/stageline/stageline/internal/testkit"
)

const schema = `
	CREATE TABLE entries AS SELECT 1 AS id;
	CREATE TABLE authors AS SELECT -1 AS id;
	CREATE TABLE feeds AS SELECT -1 AS id;
	CREATE TABLE tags AS SELECT -1 AS id;
	CREATE TABLE sessions AS SELECT 'token' AS token`

// startPostgres runs a new cluster on loopback until the test ends, and returns its URL.
func startPostgres(t *testing.T) string {
	t.Helper()
	// Debian keeps the server's programs off the PATH.
	initdb := "initdb"
	if found, _ := filepath.Glob("/usr/lib/postgresql/*/bin/initdb"); len(found) > 0 {
		initdb = found[len(found)-1]
	}
	initdb = testkit.Tool(t, initdb)

	// Another user cannot enter t.TempDir.
	dir, err := os.MkdirTemp("", "stageline-postgres-")
	require.NoError(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	password, passwordFile := rand.Text(), filepath.Join(dir, "password")
	require.NoError(t, os.WriteFile(passwordFile, []byte(password), 0o600))
	owner := unprivileged(t, dir, passwordFile)
	command := func(program string, args ...string) *exec.Cmd {
		cmd := exec.Command(program, append(args, "-D", filepath.Join(dir, "data"))...)
		cmd.Dir, cmd.SysProcAttr = dir, &syscall.SysProcAttr{Credential: owner}
		return cmd
	}
	out, err := command(initdb, "-U", "test", "-A", "scram-sha-256", "--pwfile", passwordFile, "--no-sync", "--no-locale", "-E", "UTF8").CombinedOutput()
	require.NoError(t, err, "%s", out)

	_, port, _ := net.SplitHostPort(freeAddr(t))
	server := command(filepath.Join(filepath.Dir(initdb), "postgres"), "-h", "127.0.0.1", "-p", port, "-k", "", "-F")
	var output testkit.Buffer
	server.Stderr = &output
	require.NoError(t, server.Start())
	t.Cleanup(func() {
		_ = server.Process.Signal(syscall.SIGQUIT) // its immediate shutdown
		_ = server.Wait()
		if t.Failed() {
			t.Logf("PostgreSQL said:\n%s", output.String())
		}
	})

	url := fmt.Sprintf("postgres://test:%s@127.0.0.1:%s/postgres?sslmode=disable", password, port)
	var conn *pgx.Conn
	testkit.Eventually(t, "PostgreSQL to accept a connection", func() bool {
		conn, err = pgx.Connect(t.Context(), url)
		return err == nil
	})
	defer func() { _ = conn.Close(context.Background()) }()
	_, err = conn.Exec(t.Context(), schema)
	require.NoError(t, err)
	return url
}

// unprivileged gives the files to the user nobody if the test runs as root, which
// PostgreSQL refuses to. Otherwise it returns nil.
func unprivileged(t *testing.T, files ...string) *syscall.Credential {
	if os.Geteuid() != 0 {
		return nil
	}
	nobody, err := user.Lookup("nobody")
	require.NoError(t, err)
	uid, err := strconv.Atoi(nobody.Uid)
	require.NoError(t, err)
	gid, err := strconv.Atoi(nobody.Gid)
	require.NoError(t, err)
	for _, file := range files {
		require.NoError(t, os.Chown(file, uid, gid))
	}
	return &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}
}

func freeAddr(t *testing.T) string {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	defer func() { _ = l.Close() }()
	return l.Addr().String()
}
