import java.io.File;
import java.io.FileOutputStream;
import java.io.OutputStream;
import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.hdfs.HdfsConfiguration;
import org.apache.hadoop.hdfs.MiniDFSCluster;
import org.apache.hadoop.yarn.conf.YarnConfiguration;
import org.apache.hadoop.yarn.server.MiniYARNCluster;

/** Runs HDFS and YARN until standard input ends. Takes a folder, where it writes the addresses that they were given. */
public class Hadoop {
    public static void main(String[] arguments) {
        int status = 0;
        try {
            serve(new File(arguments[0]));
        } catch (Throwable error) {
            error.printStackTrace();
            status = 1;
        }
        Runtime.getRuntime().halt(status);
    }

    private static void serve(File folder) throws Exception {
        MiniDFSCluster hdfs = new MiniDFSCluster.Builder(new HdfsConfiguration(), new File(folder, "hdfs")).build();
        hdfs.waitActive();
        MiniYARNCluster yarn = new MiniYARNCluster("yarn", 1, 1, 1);
        yarn.init(new YarnConfiguration());
        yarn.start();
        if (!yarn.waitForNodeManagersToConnect(300_000)) {
            throw new IllegalStateException("The node manager did not connect.");
        }

        Configuration addresses = new Configuration(false);
        addresses.set("fs.defaultFS", hdfs.getURI().toString());
        String[] keys = {
            YarnConfiguration.RM_ADDRESS, YarnConfiguration.RM_SCHEDULER_ADDRESS, YarnConfiguration.RM_WEBAPP_ADDRESS
        };
        for (String key : keys) {
            addresses.set(key, yarn.getConfig().get(key));
        }
        File draft = new File(folder, "addresses.draft");
        try (OutputStream out = new FileOutputStream(draft)) {
            addresses.writeXml(out);
        }
        draft.renameTo(new File(folder, "addresses.xml"));

        System.in.readAllBytes();
        yarn.stop();
    }
}
