<xsl:stylesheet version="1.0" xmlns:xsl="http://www.w3.org/1999/XSL/Transform">
  <xsl:template match="/">
    <out json="{{&quot;n&quot;: {count(//place)}}}" brace="{'}'}{concat('{', 1)}" name="{//place[4]/name}" space="a&#9;b&#10;c&#13;" empty="">
      <xsl:text>&lt;&amp;]]&gt;&#13;</xsl:text><![CDATA[<raw>]]>
    </out>
  </xsl:template>
</xsl:stylesheet>
